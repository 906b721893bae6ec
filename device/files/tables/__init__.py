"""The one reader of tables. Text, Excel, Parquet and DataFrames all give typed columns, which get their roles once."""
