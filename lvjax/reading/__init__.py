"""The reader: text files, workbooks and DataFrames become a Series or a Panel."""
