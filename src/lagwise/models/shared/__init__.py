"""What two or more estimators share."""
