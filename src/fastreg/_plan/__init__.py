"""The plan: which method solves a problem, how hard it tries, and which takes over if it fails.

Every choice between algorithms is made here, and every threshold on a size stands in `limits`. A
route is a method with all that it and its check need. `first_route` gives the quickest one, and
each names a sturdier one for when x fails its check.
"""
