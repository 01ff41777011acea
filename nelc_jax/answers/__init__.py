"""What one member answers: samples, missing entries and features, and their files."""
