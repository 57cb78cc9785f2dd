"""Plots, HTML pages, tables for spreadsheets and saved fits. Knows nothing of how anything is computed."""
