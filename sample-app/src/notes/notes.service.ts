import { Injectable, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import { Cached } from 'nestjs-hybrid-cache';
import { DATABASE_URL, postgres } from './postgres.js';

export interface Note {
  id: string;
  text: string;
}

/** It has no key, no tag and no eviction. PostgreSQL invalidates its entries, whoever writes. */
@Injectable()
export class NotesService implements OnModuleInit, OnApplicationShutdown {
  private readonly pool = new postgres!.driver.Pool({ connectionString: DATABASE_URL }).on(
    'error',
    (error) => console.error(error.message),
  );

  @Cached({ track: true })
  async find(id: number): Promise<Note | undefined> {
    return (await this.pool.query<Note>('SELECT * FROM sample_notes WHERE id = $1', [id])).rows[0];
  }

  async save(id: number, text: string): Promise<void> {
    await this.pool.query(
      'INSERT INTO sample_notes VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET text = $2',
      [id, text],
    );
  }

  async onModuleInit(): Promise<void> {
    // The lock is for replicas that start together.
    await this.pool.query(`
      SELECT pg_advisory_xact_lock(hashtext('sample_notes'));
      CREATE TABLE IF NOT EXISTS sample_notes (id bigint PRIMARY KEY, text text NOT NULL);
      INSERT INTO sample_notes VALUES (1, 'Order more tea') ON CONFLICT DO NOTHING`);
  }

  async onApplicationShutdown(): Promise<void> {
    await this.pool.end();
  }
}
