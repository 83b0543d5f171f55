"""CSV files, as spreadsheets save them, read into tables and series."""
