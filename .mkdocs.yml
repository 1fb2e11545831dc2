site_name: aiokms
# So that the links work when the site is opened from a folder.
use_directory_urls: false
theme:
  name: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Learning:
      - tutorial.md
      - recipes.md
      - concepts.md
      - examples.md
  - Using:
      - presenting.md
      - displays.md
      - layers.md
      - input.md
      - mirroring.md
      - video-wall.md
      - drawing.md
      - events.md
      - atomic.md
      - command.md
      - deployment.md
      - pauses.md
      - check.md
      - troubleshooting.md
  - Testing:
      - testing.md
      - virtual-card.md
      - dumps.md
      - vm.md
  - Reference:
      - api/presenting.md
      - api/device.md
      - api/kms.md
      - api/errors.md
      - api/testing.md
      - libdrm.md
      - performance.md
  - Working on aiokms:
      - contributing.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
