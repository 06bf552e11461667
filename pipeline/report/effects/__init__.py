"""What a plan means for the patient: the total with prior courses, NTCP and LET."""
