"""From the arrays of a file to valid, conforming simplices, and on to smaller ones."""
