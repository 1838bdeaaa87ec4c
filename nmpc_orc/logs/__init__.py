"""Reading logs of exhaust, vehicles, test rigs and turbines, as test beds, loggers and spreadsheets save them.

A log passes through these steps. What is safe to assume is reported in a note, and what is ambiguous is refused.

1. `formats` reduces the file to a `RawTable` of headings and cells.
2. `matching` grades the names of the columns for each wanted `Quantity`, and `choice` weighs names against values.
   The quantities are declared in `exhaust_columns`, `vehicle_columns` and `rig_columns`.
3. `selection` settles on one column and one time column for each quantity.
4. `timeline` or `points`, `numerals` and `column_units` turn the cells into seconds, numbers and units.
5. `repair` removes what `faults` and `stuck` find, clips offsets, and judges the `gaps`.
6. `resampling` brings the exhaust onto one time grid, and `accounting` lists what was used and repaired.

The entry points are `reader` for an exhaust log, `rig` for a rig's log and `turbine_table` for a turbine's table.
"""
