"""The steps from a user's options to the cases and controllers of a study."""
