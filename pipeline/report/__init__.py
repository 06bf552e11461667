"""The results for people: the page, its figures, and the text for the terminal."""

from pipeline.report.cohort.page import render_cohort_page
from pipeline.report.text import goal_table
from pipeline.report.write import write_report
