"""The control of a cooling system. `controllers.extensions` connects it to the built-in control laws."""
