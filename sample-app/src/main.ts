import { NestFactory } from '@nestjs/core';
import { AppModule } from './app.module.js';
import { postgres } from './notes/postgres.js';

// The demo page holds a connection open, which would keep a polite shutdown waiting.
const app = await NestFactory.create(AppModule, { forceCloseConnections: true });
app.enableShutdownHooks();
await app.listen(process.env.PORT || 3000, process.env.HOST || '127.0.0.1');

const url = await app.getUrl();
const tracking = postgres
  ? `PostgreSQL invalidates the notes, even for a write that the app never sees:

  curl -i ${url}/notes/1
  psql "$DATABASE_URL" -c "UPDATE sample_notes SET text = 'Changed in psql' WHERE id = 1"
  curl -i ${url}/notes/1`
  : 'Set DATABASE_URL to see PostgreSQL invalidate the cache.';
console.log(`
The catalogue is at ${url}
The admin page:     ${url}/cache-admin
Open them in a browser to watch the cache at work, or try:

  curl -i ${url}/products/1                  # X-Cache: MISS, then HIT
  curl -X PATCH ${url}/products/1 -d price=1250   # invalidates it
  curl -i ${url}/products/1 -H 'X-Shop: south'    # another tenant, another entry
  curl ${url}/products/sale -d percent=99         # a transaction that rolls back
  curl -i '${url}/products/search?q=tea'     # 429 after 5 in a minute
  curl -X POST ${url}/products/1/reservations     # under a lock
  curl ${url}/login -d user=demo -d password=demo # 429 after 5 in a minute
  curl -i ${url}/me -H 'Authorization: Bearer <token>'   # cached for each user
  curl ${url}/metrics ${url}/health

Set REDIS_URL and another PORT to start replicas that share all of it.
${tracking}
`);
