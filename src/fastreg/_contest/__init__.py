"""What the data decide before the last solve: the penalty, a weight, and Huber's threshold."""
