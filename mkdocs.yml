site_name: dvsf-pipeline
site_description: Radiotherapy treatment planning from dose-volume goals, for research
copyright: For research only. Not for treating patients.

# So that the links also work when the site is opened from a folder, with no server.
use_directory_urls: false

theme:
  name: mkdocs
  highlightjs: false  # it would be fetched from the network

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Tutorials:
      - From an export to a paper: tutorial-export.md
      - After a conflict: tutorial-conflict.md
      - Re-irradiation: tutorial-reirradiation.md
      - Your own algorithm: tutorial-algorithm.md
  - Input:
      - Getting data in: input.md
      - Influence matrices: matrix-formats.md
      - DICOM: dicom.md
      - Prescriptions: prescriptions.md
      - Prior courses: prior-courses.md
  - Planning:
      - Planning live: live.md
      - Trade-offs: tradeoff.md
      - Choosing beams: beams.md
      - Photons: photons.md
      - Protons: protons.md
  - Results:
      - The report and the files: results.md
      - Comparing plans: comparing.md
      - LET and NTCP: outcomes.md
      - Opening a plan elsewhere: importing-results.md
      - Running a study: cohort.md
  - Reference:
      - Python API: api.md
      - Solvers: solvers.md
      - The paper's experiments: paper.md
      - Benchmarks: benchmarks.md
      - Validation: validation.md
      - Architecture: architecture.md
