# Four hosts with a cable to each of two ordinary switches. The switches need no bond, no MLAG and no link between them.
version: 1
switches:
  - {name: tor1, kind: plain, table_size: 8000}
  - {name: tor2, kind: plain, table_size: 8000}
hosts: [h1, h2, h3, h4]
links:
  - [h1:eth1, tor1]
  - [h1:eth2, tor2]
  - [h2:eth1, tor1]
  - [h2:eth2, tor2]
  - [h3:eth1, tor1]
  - [h3:eth2, tor2]
  - [h4:eth1, tor1]
  - [h4:eth2, tor2]
