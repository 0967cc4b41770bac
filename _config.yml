title: Bioreactor MPC
author: the Bioreactor MPC contributors
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [.venv, .git, "*_cache"] # or they are searched for pages
bibtex_bibfiles: [book/references.bib]

repository:
  # The one setting for going online, such as https://github.com/OWNER/NAME. It turns on the Colab
  # and Binder buttons and the notebooks' install cell. See docs/publishing.md.
  url: ""
  branch: main

execute:
  # book/_tools runs the notebooks side by side, and book/_ext fills in their outputs.
  execute_notebooks: "off"
  stderr_output: error

parse:
  # Only what JupyterLab understands too.
  myst_enable_extensions: [dollarmath]

html:
  favicon: book/_static/icon.svg

latex:
  latex_engine: xelatex
  use_jupyterbook_latex: false
  latex_documents:
    targetname: bioreactor-mpc.tex

sphinx:
  local_extensions:
    book._ext: .
  recursive_update: true
  config:
    # In full, to leave out Jupyter Book's sphinx_thebe, whose script fails on every page.
    extensions:
      - sphinx_togglebutton
      - sphinx_copybutton
      - myst_nb
      - jupyter_book
      - sphinx_comments
      - sphinx_external_toc
      - sphinx_book_theme
      - sphinx.ext.autodoc
      - sphinx.ext.napoleon
      - sphinxcontrib.bibtex
      - sphinx_exercise
      - sphinx-mathjax-offline
      - book._ext
    project: Bioreactor MPC
    language: en
    include_patterns: ["book/**"]
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_context: { default_mode: auto }
    html_show_copyright: false
    html_domain_indices: false
    html_use_index: false
    html_theme_options:
      navbar_persistent: [] # or the phone menu is dead
      use_fullscreen_button: false
    nb_ipywidgets_js: {} # or two outside hosts are called
    nb_merge_streams: true
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    exercise_style: solution_follow_exercise
    bibtex_default_style: plain
    default_role: py:obj
    add_module_names: false
    toc_object_entries_show_parents: hide
    autodoc_typehints: none # the docstrings give types in words, with units
    autodoc_member_order: bysource
    autodoc_preserve_defaults: true
    napoleon_custom_sections: [[Attributes, params_style]] # which lets two names share a line
    napoleon_use_rtype: false
    napoleon_use_param: false
