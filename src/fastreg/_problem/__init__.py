"""A posed problem, frozen and checked, and the forms in which the methods take it."""
