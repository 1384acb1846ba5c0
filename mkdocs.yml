site_name: cachenet
site_description: Compressed sensor caching on a network of real processes, with every byte counted
use_directory_urls: false
exclude_docs: |
  generate.py
theme:
  name: mkdocs
  # The highlighter would be loaded from the internet.
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - Home: index.md
  - The simulator:
      - Read first:
          - Tutorial: tutorial.md
          - Containers and LANs: deployment.md
          - Measuring: measuring.md
          - Your own data: own-data.md
      - Further tasks:
          - Scenarios: scenarios.md
          - What the bytes mean: bytes.md
          - Studies: studies.md
          - The report: report.md
          - The cost on a radio: radio.md
          - Bad links and noise: channel.md
          - Faults and resuming: faults.md
          - Your own method: own-method.md
      - Methods:
          - Choosing a method: comparison.md
          - The evidence: evidence.md
          - CoSR-AA and the baselines: methods.md
          - Deep CoSR-AA: deep.md
          - The paper's experiments: reproduction.md
          - cosr-tree: cosr-tree.md
          - cosr-fast: cosr-fast.md
          - cosr-async: cosr-async.md
          - kalman: kalman.md
          - kalman on untidy data: kalman-untidy.md
          - Priors: priors.md
  - Filling gaps:
      - Using fill: fill.md
      - Its models and errors: fill-models.md
  - Live caches:
      - Running a network: live.md
      - Readings from a broker: feeds.md
      - Operating: operating.md
      - Routes and rules: live-reference.md
  - Reference:
      - Glossary: glossary.md
      - Commands: commands.md
      - Settings: settings.md
      - Python: python.md
      - Layouts: layouts.md
      - File formats: files.md
      - Speed and memory: results.md
      - Real networks: datasets.md
      - Protocol: protocol.md
      - Architecture: architecture.md
