"""The methods. Each does as the plan tells it, and leaves the verdict to the certificate."""
