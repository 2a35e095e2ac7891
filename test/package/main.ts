import { describe, it } from 'node:test';
import { memoryStore } from 'nestjs-hybrid-cache';
import { describeStoreContract } from 'nestjs-hybrid-cache/testing';
import { exercise } from './app.js';

void it('works in one process', () => exercise(undefined));
void it('works on Redis', () => exercise(process.env.REDIS_URL));
describeStoreContract('memoryStore', () => memoryStore(), { describe, it });
