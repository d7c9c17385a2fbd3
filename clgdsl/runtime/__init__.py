"""Running a method over data."""
