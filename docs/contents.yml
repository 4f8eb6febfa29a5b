# The order of the site's pages.
root: README
subtrees:
  - caption: Getting started
    hidden: true
    entries:
      - file: docs/first-run
      - file: notebooks/1-first-run
      - file: docs/glossary
  - caption: Guides
    hidden: true
    entries:
      - file: docs/results
      - file: docs/inside
      - file: notebooks/2-inside-the-circuit
      - file: docs/own-task
      - file: docs/equations
      - file: docs/extending
      - file: notebooks/3-your-own-task-and-rule
      - file: docs/buffers
      - file: docs/own-model
      - file: docs/parts
      - file: docs/between-trials
      - file: docs/spatial-codes
      - file: notebooks/4-other-spatial-codes
      - file: docs/circuit
      - file: docs/body
      - file: docs/tracks
      - file: docs/tables
      - file: docs/animals
      - file: notebooks/5-agents-and-animals
      - file: docs/fitting
      - file: notebooks/6-fit-to-animals
      - file: docs/fits
      - file: docs/sweeps
      - file: docs/resuming
      - file: docs/gpu
      - file: docs/clusters
      - file: docs/gymnasium
      - file: docs/export
      - file: docs/reproducing
  - caption: Gallery
    hidden: true
    entries:
      - file: docs/gallery
        entries:
          - file: docs/gallery-two-pathways
          - file: docs/gallery-task-switching
          - file: docs/gallery-late-dopamine
          - file: docs/gallery-spiking-actor
          - file: docs/gallery-replay
          - file: docs/gallery-place-fields
          - file: docs/gallery-successor
  - caption: The models
    hidden: true
    entries:
      - file: docs/model
      - file: docs/reproduction
      - file: docs/reservoirs
      - file: docs/one-shot
      - file: docs/sequential
  - caption: Reference
    hidden: true
    entries:
      - file: docs/settings
      - file: docs/tasks
      - file: docs/task-files
      - file: docs/measures
      - file: docs/chance
      - file: docs/run-folder
      - file: docs/compiling
      - file: docs/fitting-method
      - file: docs/performance
      - file: docs/api
      - file: docs/api-circuit
      - file: docs/api-analysis
      - file: docs/api-plots
      - file: docs/sources
  - caption: Contributing
    hidden: true
    entries:
      - file: CONTRIBUTING
      - file: docs/code-map
      - file: docs/engines
