"""What the past says of the hours and days ahead."""
