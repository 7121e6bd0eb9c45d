"""CSV, TSV and XLSX files in and out. Nothing here imports torch."""
