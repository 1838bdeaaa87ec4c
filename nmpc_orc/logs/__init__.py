"""Reading logs of exhaust, vehicles, test rigs and turbines, as test beds, loggers and spreadsheets save them.

A log passes through these steps. What is safe to assume is reported in a note, and what is ambiguous is refused.

1. `formats` reduces the file to a `RawTable` of headings and cells.
2. `matching` finds the columns that could hold each wanted `Quantity`. The quantities are declared in
   `exhaust_columns`, `vehicle_columns` and `rig_columns`.
3. `selection` settles on one column and one time column for each quantity.
4. `timeline`, `numerals` and `column_units` turn the cells into seconds, numbers and units.
5. `faults` and `repair` remove error codes and bridge gaps.
6. `resampling` brings the exhaust onto one time grid.

The entry points are `reader` for an exhaust log, `rig` for a rig's log and `turbine_table` for a turbine's table.
"""
