# A shop whose clients reach the web server, and only the web server reaches the database.
#
#   tinyfib trace examples/policy.yaml client db --protocol tcp --dst-port 5432
version: 1

switches: [s1]
hosts: [h1, h2]
links: [[h1, s1], [h2, s1]]

networks:
  - name: shop
    policy:
      default: deny
      rules:
        # A policy keeps no state. This passes every segment but the one that opens a connection.
        - {name: replies, action: allow, protocol: tcp, tcp_flags: +ack}
        - {name: web, action: allow, dst: [10.0.0.2, "fd00::2"], protocol: tcp, dst_port: [80, 443, 8000-8080]}
        - {name: sql, action: allow, src: [10.0.0.2, "fd00::2"], dst: [10.0.0.3, "fd00::3"], protocol: tcp, dst_port: 5432}
        - {name: no-redirects, action: deny, protocol: icmp, icmp_type: redirect}
        - {name: no-redirects-v6, action: deny, protocol: icmpv6, icmp_type: [nd-redirect, nd-router-advert]}
        - {name: icmp, action: allow, protocol: [icmp, icmpv6]}

endpoints:
  - {name: client, host: h1, addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: web, host: h1, addresses: [10.0.0.2/24, "fd00::2/64"]}
  - {name: db, host: h2, addresses: [10.0.0.3/24, "fd00::3/64"]}
