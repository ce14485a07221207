site_name: gpuproj
site_description: Find a point that satisfies millions of constraints, or the best such point, or prove that there is none.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Recipes:
      - Rows, warm starts and operators: first-problem.md
      - Sets and dose-volume limits: sets.md
      - The best point: objectives.md
      - Losses: losses.md
      - Exponential, power and semidefinite cones: cones.md
      - Many projections: batches.md
      - A PyTorch layer: layer.md
      - Other libraries: integrations.md
      - Files and the command: files.md
      - The GPU: gpu.md
      - MPI: distributed.md
      - Worked examples: examples.md
      - Extending gpuproj: extending.md
  - Reference:
      - API: api.md
      - Reading a result: results.md
      - Choosing a method: methods.md
      - Benchmarks: benchmarks.md
  - Explanation:
      - What optimal proves: optimality.md
      - How LIMAP works: limap.md
      - Architecture: architecture.md

theme:
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
