//! An HTTP server that keeps the webhooks it gets, and answers as the test says.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::{HeaderMap, StatusCode};

use super::*;

type Answers = Box<dyn FnMut(&Value) -> (u16, Value) + Send>;

#[derive(Clone)]
pub struct ReceivedWebhook {
    pub headers: HeaderMap,
    pub raw: String,
    pub body: Value,
}

impl ReceivedWebhook {
    /// Has the reference library check the signature.
    pub fn is_signed_with(&self, secret: &str) -> bool {
        standardwebhooks::Webhook::new(secret)
            .unwrap()
            .verify(self.raw.as_bytes(), &self.headers)
            .is_ok()
    }
}

#[derive(Clone)]
pub struct WebhookReceiver {
    pub url: String,
    received: Arc<Mutex<Vec<ReceivedWebhook>>>,
    answers: Arc<Mutex<Answers>>,
}

impl WebhookReceiver {
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        let answers: Answers = Box::new(|_| (200, json!({})));
        let receiver =
            Self { url, received: Arc::default(), answers: Arc::new(Mutex::new(answers)) };
        let own = receiver.clone();
        let take = async move |headers: HeaderMap, raw: String| {
            let body: Value = raw.parse().unwrap();
            let (status, answer) = own.answers.lock().unwrap()(&body);
            own.received.lock().unwrap().push(ReceivedWebhook { headers, raw, body });
            (StatusCode::from_u16(status).unwrap(), answer.to_string())
        };
        tokio::spawn(axum::serve(listener, Router::new().fallback(take)).into_future());
        receiver
    }

    pub fn respond_with(&self, answers: impl FnMut(&Value) -> (u16, Value) + Send + 'static) {
        *self.answers.lock().unwrap() = Box::new(answers);
    }

    pub fn all(&self) -> Vec<ReceivedWebhook> {
        self.received.lock().unwrap().clone()
    }

    /// Those whose type starts like this.
    pub fn of_type(&self, prefix: &str) -> Vec<ReceivedWebhook> {
        self.all()
            .into_iter()
            .filter(|received| text(&received.body["type"]).starts_with(prefix))
            .collect()
    }

    pub async fn wait_for(&self, prefix: &str, count: usize) -> Vec<ReceivedWebhook> {
        eventually(prefix, async || Some(self.of_type(prefix)).filter(|all| all.len() >= count))
            .await
    }
}
