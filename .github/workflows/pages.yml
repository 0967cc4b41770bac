# Publishes the site. In the repository's settings, choose Pages > Source > GitHub Actions.
name: Pages
on:
  push:
    branches: [main]
  workflow_dispatch:
permissions:
  contents: write
  pages: write
  id-token: write
concurrency: pages
jobs:
  publish:
    runs-on: ubuntu-latest
    environment: github-pages
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: python tasks.py book
      - uses: actions/upload-pages-artifact@v5
        with:
          path: _build/html
      - uses: actions/deploy-pages@v5
      - name: Push the notebooks, with their install cell, to the branch that Colab opens
        run: |
          git switch --orphan notebooks
          cp _build/html/_sources/book/*.ipynb .
          git add ./*.ipynb
          git -c user.name=github-actions -c user.email=github-actions@github.com \
            commit -m "Notebooks of $GITHUB_SHA"
          git push --force origin notebooks
