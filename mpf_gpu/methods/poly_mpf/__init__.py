"""The method `poly-mpf`: fit one volume, and a model of the scanner, to the counts of all poses."""
