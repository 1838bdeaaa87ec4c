"""Loading controllers and plants from definition files, from users' classes and from FMUs."""
