"""The problem layer: input is checked here, and weights, prior and penalty are folded in."""
