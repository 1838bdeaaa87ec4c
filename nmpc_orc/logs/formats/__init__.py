"""Readers of file formats. Each module reduces one format to a `RawTable`; `detection` chooses among them."""
