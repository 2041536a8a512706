"""Tables in any kind of file: delimiters, workbooks, headers, cells and numerals."""
