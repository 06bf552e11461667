"""The results for people: the page, its figures and the tables."""
