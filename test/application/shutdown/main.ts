// A process that closes its app and then has nothing left to do.
import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { closeDuringJob, importsOf } from './mail.js';

const { order, port, options } = JSON.parse(process.argv[2]);

@Module({ imports: importsOf(order, port, options) })
class App {}

const app = await NestFactory.createApplicationContext(App, { logger: ['error'] });
console.log(JSON.stringify(await closeDuringJob(app)));
