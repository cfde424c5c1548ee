"""FGSM, BIM, JSMA and Carlini-Wagner L2, as compiled steps over a batch from which finished rows drop."""
