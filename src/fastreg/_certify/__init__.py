"""Checks the x that a method returns, afresh. Only here is a `Status` or a `Result` made."""
