"""The results for people: the page, its figures, and the text for the terminal."""

from pipeline.report.cohort.page import render_cohort_page
from pipeline.report.colours import structure_inks
from pipeline.report.notebook import draw_dvhs, goals_html
from pipeline.report.text import gamma_lines, goal_table
from pipeline.report.wording import bound_lines, conflict_notes, stop_line
from pipeline.report.write import write_report
