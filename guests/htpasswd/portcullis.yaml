authentication:
  authenticators:
    - type: wasm
      component: htpasswd.wasm
      headers: [authorization]
      configs:
        users: ${file:users.htpasswd}
      # Enough for bcrypt up to cost 12; each step of cost doubles the work.
      limits: {fuel: 5000000000, timeout: 5s, concurrency: 8}
      # A repeated password is hashed once in this time.
      cache: 5m
