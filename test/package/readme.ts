// Runs the README's first example, which check-package.mjs has written to readme-example.ts.
import 'reflect-metadata';
import { deepStrictEqual, notDeepStrictEqual, strictEqual } from 'node:assert';
import { NestFactory } from '@nestjs/core';
import { AppModule, ProductsService } from './readme-example.js';

async function main() {
  const app = await NestFactory.create(AppModule, { logger: ['warn', 'error'] });
  await app.listen(0, '127.0.0.1');
  const url = `${await app.getUrl()}/products/7`;
  const find = async () => (await fetch(url)).json();

  const first = await find();
  strictEqual((await fetch(url)).headers.get('x-ratelimit-limit'), '100');
  deepStrictEqual(await find(), first);
  await app.get(ProductsService).restock('7');
  notDeepStrictEqual(await find(), first);
  await app.close();
}

void main();
