"""From typed values to DICOM files."""
