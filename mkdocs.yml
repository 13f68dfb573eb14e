site_name: afe-jax
site_description: Estimate a smooth function of noisy means from as few samples as possible, in JAX.
use_directory_urls: false  # so that the site also opens from disk
hooks: [scripts/tools/docs_site.py]  # lists the pages, in the order of the README's table
not_in_nav: /scripts/
watch: [README.md, afe_jax]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as GitHub's

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["scripts/tools/docs_site.py:Docstrings"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
