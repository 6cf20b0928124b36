authentication:
  authenticators:
    - type: wasm
      component: signed-ticket.wasm
      headers: [x-ticket]
      configs:
        publicKey: ${TICKET_PUBLIC_KEY}
