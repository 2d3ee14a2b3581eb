"""What solvers return. Users pickle these, so a field may be added but none may go."""
