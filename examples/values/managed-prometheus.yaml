# Chart values for a managed Prometheus that wants signed requests or OAuth. Keep your provider's sidecar, fill in the
# capitals, give the ServiceAccount its cloud identity, and set spec.history.prometheus.url to the address in the comment.
operator:
  serviceAccountAnnotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/cics
  sidecars:
    # Amazon: http://localhost:8005/workspaces/WORKSPACE_ID
    - name: aws-sigv4-proxy
      image: AWS_SIGV4_PROXY_IMAGE
      args: [--name=aps, --region=eu-west-1, --host=aps-workspaces.eu-west-1.amazonaws.com, --port=127.0.0.1:8005]
    # Google: http://localhost:9090
    - name: gmp-frontend
      image: PROMETHEUS_ENGINE_FRONTEND_IMAGE
      args: [--query.project-id=PROJECT_ID, --web.listen-address=127.0.0.1:9090]
    # Azure: http://localhost:8081
    - name: aad-auth-proxy
      image: AAD_AUTH_PROXY_IMAGE
      env:
        - {name: TARGET_HOST, value: "https://WORKSPACE.REGION.prometheus.monitor.azure.com"}
        - {name: AUDIENCE, value: "https://prometheus.monitor.azure.com/.default"}
        - {name: IDENTITY_TYPE, value: userAssigned}
        - {name: AAD_CLIENT_ID, value: CLIENT_ID}
        - {name: LISTENING_PORT, value: "8081"}
