format: jb-book
root: book/index
parts:
  - caption: Start
    chapters:
      - file: book/primer
  - caption: The papers
    chapters:
      - file: book/hammerstein-ph
        sections:
          - file: book/hammerstein-ph-notes
      - file: book/iterative-ph
        sections:
          - file: book/iterative-ph-notes
      - file: book/fermenter
        sections:
          - file: book/fermenter-notes
      - file: book/cascade
        sections:
          - file: book/cascade-notes
      - file: book/scorecard
  - caption: Further
    chapters:
      - file: book/fed-batch
      - file: book/soft-sensor
      - file: book/beyond
      - file: book/your-reactor
  - caption: Reference
    chapters:
      - file: book/teaching
      - file: book/notation
      - file: book/api
      - file: book/bibliography
