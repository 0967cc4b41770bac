format: jb-book
root: book/index
parts:
  - caption: Start
    chapters:
      - file: book/primer
  - caption: The papers
    chapters:
      - file: book/hammerstein-ph
      - file: book/iterative-ph
      - file: book/fermenter
      - file: book/cascade
      - file: book/scorecard
  - caption: Further
    chapters:
      - file: book/beyond
      - file: book/your-reactor
  - caption: Reference
    chapters:
      - file: book/teaching
      - file: book/notation
      - file: book/api
      - file: book/bibliography
