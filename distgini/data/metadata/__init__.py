"""Metadata: columns such as camera or customer, which describe the rows and are not fed to the model."""
