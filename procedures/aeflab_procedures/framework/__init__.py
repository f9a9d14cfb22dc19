"""What every procedure stands on: its base class, its parameters, and the runner."""
