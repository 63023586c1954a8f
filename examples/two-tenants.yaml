# Two tenants on a small leaf-spine fabric. They use the same addresses and never see each other.
#
#   spine1   spine2
#     |   \ /   |
#     |   / \   |
#   leaf1     leaf2
#   |   |     |   |
#   h1  h2    h3  blue-db (bare metal)
version: 1
table_size: 64

switches: [leaf1, leaf2, spine1, spine2]
hosts: [h1, h2, h3]

links:
  - [h1, leaf1]
  - [h2, leaf1]
  - [h3, leaf2]
  - [leaf1, spine1]
  - [leaf1, spine2]
  - [leaf2, spine1]
  - [leaf2, spine2]

networks: [red, blue]

endpoints:
  - {name: red-web, host: h1, network: red, addresses: [10.0.0.1/24, fd00:1::1/64]}
  - {name: red-app, host: h2, network: red, addresses: [10.0.0.2/24, fd00:1::2/64]}
  - {name: red-db, host: h3, network: red, addresses: [10.0.0.3/24, fd00:1::3/64]}
  - {name: blue-web, host: h1, network: blue, addresses: [10.0.0.1/24, fd00:1::1/64]}
  - {name: blue-app, host: h3, network: blue, addresses: [10.0.0.2/24, fd00:1::2/64]}
  - name: blue-db
    switch: leaf2
    port: 8
    network: blue
    mac: "52:54:00:00:00:db"
    addresses: [10.0.0.3/24, fd00:1::3/64]
