"""Series of counts, and the reader of the files that hold them."""
