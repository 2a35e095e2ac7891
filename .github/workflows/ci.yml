name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: '17 4 * * 1'

permissions:
  contents: read

jobs:
  checks:
    if: github.event_name != 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          # The release tests build earlier releases from their commits.
          fetch-depth: 0
      - uses: actions/setup-node@v4
        with:
          node-version: 24
      - name: Keep Node 24 where .ci/run looks for it
        run: mkdir -p .cache && ln -s "$(dirname "$(dirname "$(command -v node)")")" .cache/node24
      - uses: actions/setup-node@v4
        with:
          node-version: 20
          cache: npm
      - run: .ci/run

  newest-peers:
    if: github.event_name == 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 24
          cache: npm
      - run: npm ci
      - name: Install the newest Nest and ioredis
        run: >
          npm install --no-save --legacy-peer-deps ioredis@latest
          @nestjs/{common,core,microservices,platform-express,platform-fastify,platform-ws,testing,websockets}@latest
      - run: npm test
