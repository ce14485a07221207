"""What the array API lacks, behind one small protocol."""
