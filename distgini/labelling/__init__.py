"""`distgini label`: a stored run, the desk that hands out its rows and learns, and the server in front."""
