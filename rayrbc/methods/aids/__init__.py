"""What methods borrow: momentum, restarts, extrapolation, Newton steps and working sets."""
