"""From DICOM files to typed values. Reading forgives small faults, and says so."""
