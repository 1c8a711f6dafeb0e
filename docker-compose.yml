# A Spark master, two workers and Airflow on one machine; docs/clusters.md explains it.
version: "3.8"

x-node: &node
  image: sparklsh
  init: true
  volumes:
    - data:/data

x-health: &health
  interval: 10s
  timeout: 5s
  retries: 12
  start_period: 30s

x-worker: &worker
  <<: *node
  command: >-
    spark-class org.apache.spark.deploy.worker.Worker spark://master:7077
    --cores 1 --memory 3g --webui-port 8081 --work-dir /tmp/work
  depends_on:
    master:
      condition: service_healthy
  healthcheck:
    <<: *health
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://localhost:8081')"]

services:
  master:
    <<: *node
    build: .
    hostname: master
    command: >-
      spark-class org.apache.spark.deploy.master.Master --host master --port 7077 --webui-port 8080
    ports:
      - "127.0.0.1:8080:8080"
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import socket; socket.create_connection(('master', 7077))"]

  worker-1: *worker
  worker-2: *worker

  airflow:
    <<: *node
    hostname: airflow
    # Airflow starts its parts by name, so its environment goes on PATH, after Spark's.
    command: [bash, -c, "PATH=$$PATH:/opt/airflow-env/bin exec airflow standalone"]
    environment:
      AIRFLOW_HOME: /data/airflow
      AIRFLOW__CORE__DAGS_FOLDER: /opt/sparklsh/jobs/dags
      AIRFLOW__CORE__LOAD_EXAMPLES: "false"
      AIRFLOW_CONN_SPARK_DEFAULT: '{"conn_type": "spark", "host": "spark://master", "port": 7077}'
      SPARKLSH_INPUT: /opt/sparklsh/examples/penguins.csv
      SPARKLSH_JOB_FILE: /opt/sparklsh/examples/penguins.toml
    ports:
      - "127.0.0.1:8090:8080"
    depends_on:
      worker-1:
        condition: service_healthy
      worker-2:
        condition: service_healthy
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://localhost:8080/api/v2/monitor/health')"]

volumes:
  data:
